"""What a site will give before it is built: sweeps of its keys, and plans of its stations. No Ray."""
