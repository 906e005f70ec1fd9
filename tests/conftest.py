import os

# Ray reads this when it is imported. Without it, a test cluster would listen on the routable address.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
