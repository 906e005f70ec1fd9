"""The machine that a process runs on: what it may use there, and what it leaves behind."""
