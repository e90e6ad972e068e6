import pytest

from pqc_embed.experiments import problems


@pytest.fixture(scope="session")
def iris():
    return problems.iris()


@pytest.fixture(scope="session")
def xor():
    return problems.xor()


@pytest.fixture(scope="session")
def jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


@pytest.fixture
def plt():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    yield plt
    plt.close("all")
