"""The local machine: its CPU and memory limits, faster start-up of workers, and the clean-up after Ray."""
