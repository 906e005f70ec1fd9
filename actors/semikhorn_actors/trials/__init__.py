"""Many runs at once: the one engine under `compare`, `sweep`, `tune`, `plan`, `reproduce` and `--baselines`."""
