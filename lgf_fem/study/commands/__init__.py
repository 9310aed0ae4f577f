"""What the further commands do with a study or its results, one file each."""
