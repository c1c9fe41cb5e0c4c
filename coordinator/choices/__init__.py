"""The search over choices from a catalogue: branch and bound on warm relaxations."""
