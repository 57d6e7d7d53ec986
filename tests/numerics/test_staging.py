import threading

import jax
import numpy as np
import pytest

from tsjax._numerics import staging
from tsjax._numerics.staging import compiling, xp


def test_a_function_compiled_ahead_is_traced_once_and_on_another_thread():
    threads, traced = [], threading.Event()

    @staging.compiled
    def double(x):
        threads.append(threading.current_thread())
        traced.set()
        return 2 * x

    with compiling((double, np.zeros(()))):
        assert traced.wait(60)
        assert float(double(np.array(1.5))) == 3
    (thread,) = threads
    assert thread is not threading.current_thread() and not thread.is_alive()


def test_an_error_in_compiling_ahead_is_raised_by_the_call():
    @staging.compiled
    def refuse(x):
        raise ValueError("no such model")

    with compiling((refuse, np.zeros(()))), pytest.raises(ValueError, match="no such"):
        refuse(np.zeros(()))


def collatz_steps(starts):
    def steps(n):
        def step(state):
            n, count = state
            return staging.cond(n % 2 == 1, lambda: 3 * n + 1, lambda: n // 2), count + 1

        return staging.while_loop(lambda state: state[0] != 1, step, (n, xp.zeros((), int)))[1]

    return staging.each(steps, starts, threads=True)


def test_one_text_runs_in_numpy_and_as_a_program():
    starts = np.array([1, 6, 27])
    stepwise, traced = collatz_steps(starts), jax.jit(collatz_steps)(starts)
    assert type(stepwise) is np.ndarray and stepwise.tolist() == traced.tolist() == [0, 8, 111]
    assert jax.vmap(collatz_steps)(starts[:, None]).ravel().tolist() == [0, 8, 111]


@pytest.mark.parametrize("seed", [0, 7, 2**40 + 3])
def test_a_seed_gives_the_key_that_jax_gives(seed):
    assert staging.key_of(seed) == jax.random.key(seed)
