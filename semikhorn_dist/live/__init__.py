"""The live service: reports come in over HTTP or MQTT, and positions go out. It knows nothing of Ray."""
