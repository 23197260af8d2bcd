import pytest

from tests.support.mqtt import Broker


@pytest.fixture
async def broker(tmp_path):
    """Not yet started."""
    broker = Broker(tmp_path)
    yield broker
    await broker.stop()


@pytest.fixture
async def seen(broker):
    """An observer of the started broker."""
    await broker.start()
    return await broker.observer()
