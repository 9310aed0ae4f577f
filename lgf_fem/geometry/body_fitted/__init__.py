"""From a design to a part: a smooth level is cut out of the room's cells, and these are remeshed."""
