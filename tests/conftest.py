import os

# Ranks and tests are the unit of parallelism. This must precede the first import of NumPy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
