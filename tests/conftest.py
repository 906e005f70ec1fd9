import os
import signal

# Ray reads this when it is imported. Without it, a test cluster would listen on the routable address.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
# A shell's background job ignores Ctrl-C, and would hand that on to the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
