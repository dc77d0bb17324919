"""One derivative rule for all methods: the implicit derivative of the optimum."""
