import sys

from benchmarks.wide import commands, main, python, readers

makers = commands.JOBS | python.JOBS | readers.JOBS
main({name: make for name, make in makers.items() if not sys.argv[1:] or any(word in name for word in sys.argv[1:])})
