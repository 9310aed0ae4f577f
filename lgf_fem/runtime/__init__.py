"""The machine: memory, threads, child processes and the C compiler."""
