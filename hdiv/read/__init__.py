"""Files and tables in, checked columns out."""

import os

# Arrow's allocator reserves a gigabyte at its first use, which counts against `ulimit -d`. It grows as needed from
# this smaller start, but looks at the variable only when pyarrow is imported.
os.environ.setdefault("MIMALLOC_ARENA_RESERVE", "128MiB")
