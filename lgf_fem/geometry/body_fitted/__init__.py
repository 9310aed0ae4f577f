"""From a design to a part: a smooth level is cut out of the design space's cells, and these are remeshed."""
