"""One run of a study: the pipeline, the optimization in it, and what is recorded and shown of that."""
