ARG PYTHON_VERSION=3.15

# The full image has the compiler that the C kernel needs.
FROM python:${PYTHON_VERSION}-trixie AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src

# Dependencies come first, so that a change to the code keeps their layer.
COPY requirements-image.txt ./
RUN pip install setuptools==84.2.1 \
    && python -m venv --without-pip /opt/sendonce \
    && pip --python /opt/sendonce/bin/python install --no-deps -r requirements-image.txt

COPY pyproject.toml setup.py README.md ./
COPY cache cache
COPY protocol protocol
COPY proxy proxy
RUN pip wheel --no-deps --no-build-isolation --wheel-dir dist . \
    && pip --python /opt/sendonce/bin/python install --no-index dist/sendonce-*.whl \
    && /opt/sendonce/bin/python -I -c "import sendonce.protocol.codec.kernel._native"

FROM python:${PYTHON_VERSION}-slim-trixie
LABEL org.opencontainers.image.title="sendonce" \
      org.opencontainers.image.description="A deduplicating transfer proxy"
COPY --from=build /opt/sendonce /opt/sendonce
ENV PATH=/opt/sendonce/bin:$PATH PYTHONDONTWRITEBYTECODE=1 PYTHONUNBUFFERED=1
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
EXPOSE 7443
ENTRYPOINT ["sendonce"]
CMD ["--help"]
