"""From a noisy row to its estimate: one operator over three back ends."""
