"""A job that is cancelled stops at its next checkpoint, on whichever thread that is."""

import asyncio
import threading

import jax

import diffpop as dp
from diffpop._runtime.progress import checkpoint
from diffpop._runtime.threads import Pool
from diffpop.app._jobs import Job


def test_work_on_a_pool_stops_and_leaves_the_worker_free():
    job, done, lock = Job(1000), [], threading.Lock()

    def one(item):
        with lock:
            done.append(item)
            job.cancelled |= len(done) == 3

    def work(count):
        with Pool() as pool:
            return list(pool.each(one, range(count)))

    assert asyncio.run(job.run(work)) is None
    assert 3 <= len(done) < 3 + Pool()._size + 1
    assert asyncio.run(Job(2).run(lambda number: 2 * number)).value == 4


def test_a_comparison_says_which_alternative_it_is_at():
    job, model = Job(None), dp.Model(growth=dp.demography.BirthDeath(0.14, 0.08))
    models = {"A": model, "B": model}
    asyncio.run(job.run(lambda _: dp.risk.compare(models, 35, 50, 100, key=jax.random.key(0))))
    assert job.progress()[:2] == ("Simulating B (2 of 2)", 1.0)
    checkpoint("Outside a job, nothing listens")
    assert job.progress().stage == "Simulating B (2 of 2)"
