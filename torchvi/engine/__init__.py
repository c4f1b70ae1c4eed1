"""The one loop: stopping, finished samples, backward modes and the `Solution`."""
