"""Array routines that know nothing of methods or results. Only `rows` reads all n rows."""
