"""Methods: each proposes weights, and the driver judges them."""
