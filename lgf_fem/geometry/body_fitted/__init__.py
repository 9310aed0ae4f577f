"""Body-fitted meshing: a design's level set is cut out of the design space's cells, and these are remeshed."""
