from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# Looking for doctests in these programs would run them, and leave their files in the checkout.
collect_ignore = ["first_release/script.py", "second_release/script.py"]


def _data_folder(name):
    folder = SHARED_DATA / name
    if not folder.is_dir():
        pytest.skip(f"the real data in ../shared/data/{name} is absent")
    return folder


@pytest.fixture(scope="session")
def scenes():
    return _data_folder("scenes")


@pytest.fixture(scope="session")
def lab():
    return _data_folder("lab")


@pytest.fixture(scope="session")
def formats():
    return _data_folder("formats")


@pytest.fixture(scope="session")
def instruments():
    return _data_folder("instruments")


@pytest.fixture(scope="session")
def cases():
    return _data_folder("cases")


@pytest.fixture(scope="session")
def more_cases():
    return _data_folder("more_cases")


@pytest.fixture(scope="session")
def situations():
    return _data_folder("situations")


@pytest.fixture(scope="session")
def embryos():
    return _data_folder("embryos")
