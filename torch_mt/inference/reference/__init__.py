"""The pass in plain torch. It serves any device, and the kernels are tested against it."""
