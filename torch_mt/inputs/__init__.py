"""What users pass in, checked once at the door."""
