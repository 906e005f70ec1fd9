"""The actors of a job, where they stand, and how they are reached: on Ray, or in this process."""
