"""The live service: reports come in over HTTP, and positions go out. It knows nothing of Ray."""
