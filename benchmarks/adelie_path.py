"""Time adelie's Lasso path on the problem in a file, and save its solutions beside it. It imports nothing of hdiv."""

import sys
import time

import numpy as np
from adelie.solver import gaussian_cov

if __name__ == "__main__":
    problem = np.load(sys.argv[1])
    gram = np.asfortranarray(problem["gram"])
    cross = problem["cross"]
    penalties = problem["penalties"]
    times = []
    for _ in range(int(problem["repeats"])):
        start = time.process_time()
        state = gaussian_cov(gram, cross, lmda_path=penalties, early_exit=False, progress_bar=False, n_threads=1)
        times.append(time.process_time() - start)
    np.savez(sys.argv[2], seconds=np.median(times), solutions=state.betas.toarray())
