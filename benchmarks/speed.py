"""The speed figures. Name measurements to run only those: python -m benchmarks.speed examiners judges."""

from benchmarks import dummies, glmnet, large, libraries, starting
from benchmarks.common import at_most, by_name, faster, run_named
from benchmarks.data import ROLES, cars, simulated
from hdiv.pipeline.threads import single_threaded_blas

__all__ = ["ROLES", "at_most", "cars", "faster", "simulated"]

TABLES = {
    "speed_dummies": by_name(dummies.examiners, dummies.angrist_krueger, dummies.judges),
    "speed_large": by_name(large.tall, large.beyond_memory, large.beyond_memory_paper, large.wide_refit, large.growth),
    "speed_libraries": by_name(libraries.refit_on_cars, libraries.fixed_effects, libraries.lasso_path),
    "speed_glmnet": by_name(glmnet.paper_on_cars, glmnet.paper_on_hard_cases, glmnet.wide_paper),
    "speed_starting": by_name(starting.first_fit, starting.start_up, starting.threads),
}

if __name__ == "__main__":
    with single_threaded_blas():
        run_named(TABLES)
