"""The C extension. All other packaging is in pyproject.toml."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "gateway.checksum._native",
            ["gateway/checksum/_native.c"],
            py_limited_api=True,
            optional=True,  # without a compiler the Python twin serves
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
