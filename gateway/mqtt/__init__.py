"""Publishes tags to an MQTT broker, and takes writes from it."""
