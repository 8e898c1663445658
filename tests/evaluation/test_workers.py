"""What workers share."""

import time

from joblib import Parallel, delayed

from advssm_torch.evaluation.workers import made_once


def test_of_workers_that_ask_at_once_one_makes_a_result_and_the_others_read_it(tmp_path):
    made = []

    def ask(worker):
        def make():
            made.append(worker)
            time.sleep(0.05)
            return {"by": worker}

        return made_once(tmp_path / str(worker % 2), make)

    found = Parallel(6, prefer="threads")(delayed(ask)(worker) for worker in range(6))
    assert sorted(worker % 2 for worker in made) == [0, 1]
    assert found == [{"by": worker} for worker in sorted(made, key=lambda worker: worker % 2)] * 3
