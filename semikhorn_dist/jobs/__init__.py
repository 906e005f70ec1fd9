"""A job, its plan of tasks and its result: what stations, fusion and the solver all agree on."""
