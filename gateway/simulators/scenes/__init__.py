"""The parts of the demo plant: each starts simulators and gives their configuration."""
