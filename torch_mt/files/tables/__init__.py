"""What the formats of tables share: labels beside values, headers, and numbers as people type them."""
