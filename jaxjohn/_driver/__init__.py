"""The one loop that runs every method, certifies its weights and names the outcome."""
