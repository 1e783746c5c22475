"""Print the XLA flags under which a program that runs only once is compiled soonest, for `make test-slow`."""

import jax

WANTED = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    # The test workers keep every core busy, so splitting a program among threads only adds work.
    "xla_cpu_parallel_codegen_split_count": 1,
}


def is_known(option):
    """Flags come and go between releases, and XLA ends the process at one that it does not know."""
    try:
        jax.jit(lambda x: x).lower(0.0).compile({option: WANTED[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


if __name__ == "__main__":
    print(*(f"--{option}={str(value).lower()}" for option, value in WANTED.items() if is_known(option)))
