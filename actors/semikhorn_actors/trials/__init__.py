"""Many runs at once: the trials that Ax proposes, and the simulated runs of sweeps and plans."""
