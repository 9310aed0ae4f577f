"""`python -m lgf_fem` is `lgf`."""

from lgf_fem.cli import main

main()
