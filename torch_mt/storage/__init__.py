"""Model files, state dicts and pickles."""
