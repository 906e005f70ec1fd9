# A Semikhorn cluster on your own machines, for `ray up cluster.yaml` from the root of this checkout.
# Set the addresses, the SSH user and its key first. docs/cluster.md has the steps before and after.
cluster_name: semikhorn

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: semikhorn
  # The head gets a copy, with which it logs in to the workers. So use a key that opens nothing else.
  ssh_private_key: ~/.ssh/semikhorn

# `ray up` reads every file under a mount, whatever rsync_exclude says. So these are only what pip installs from.
file_mounts:
  ~/semikhorn/semikhorn_dist: ./semikhorn_dist
  ~/semikhorn/actors: ./actors
  ~/semikhorn/pyproject.toml: ./pyproject.toml
  ~/semikhorn/constraints.txt: ./constraints.txt
  ~/semikhorn/README.md: ./README.md
  # Make the token with `ray get-auth-token --generate`.
  ~/.ray/auth_token: ~/.ray/auth_token

setup_commands:
  - chmod 600 ~/.ray/auth_token
  - python3 -m venv ~/semikhorn-env
  - ~/semikhorn-env/bin/pip install -c ~/semikhorn/constraints.txt "$HOME/semikhorn[s3]"
  # The launcher runs each command, its own too, in a new interactive shell.
  - grep -q semikhorn-env ~/.bashrc || echo 'export PATH="$HOME/semikhorn-env/bin:$PATH" RAY_AUTH_MODE=token' >> ~/.bashrc

# This provider gives all nodes the same resources, so each machine names its stations itself, in
# ~/stations.json: for instance {"station:3": 1}.
head_start_ray_commands:
  - ray stop
  # The second autoscaler would count the head as a worker, and leave one worker unstarted.
  - >-
    RAY_AUTH_MODE=token RAY_enable_autoscaler_v2=0 ray start --head --port=6379 --include-dashboard=false
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
    --resources="$(cat ~/stations.json 2>/dev/null || echo {})"

worker_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
    --resources="$(cat ~/stations.json 2>/dev/null || echo {})"
