"""The actors of a job, the nodes that they run on, and how they are called: on Ray, or in this process."""
