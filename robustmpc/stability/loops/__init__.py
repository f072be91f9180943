"""The search for the brackets of a given loop: witnesses in floats, and evidence for `proofs.loops`."""
