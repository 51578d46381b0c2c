"""Linear inverse problems under a learned prior, in plain torch on any device."""
