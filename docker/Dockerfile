# dolfinx_hmr on Debian 13's DOLFINx 0.9. Build from the top of the checkout: make image
ARG BASE=debian:trixie
FROM ${BASE}

# Forms are compiled at run time, hence gcc. Debian's VTK needs an X server even off screen.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        gcc \
        libgl1-mesa-dri \
        libopenblas0-pthread \
        openmpi-bin \
        python3-dolfinx \
        python3-dolfinx-real \
        python3-matplotlib \
        python3-pip \
        python3-pytest \
        python3-pytest-xdist \
        python3-pyvista \
        python3-scipy \
        python3-setuptools \
        python3-slepc4py-real \
        python3-threadpoolctl \
        python3-tqdm \
        tini \
        xauth \
        xvfb \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/*

# The home (with the cache of compiled forms) and the output are open to any uid, so that
# `--user` can name the owner of a mounted folder.
RUN useradd --uid 1000 --no-create-home --shell /bin/bash hmr \
    && install -d -m 1777 /home/hmr /home/hmr/.cache /app/output /tmp/.X11-unix \
    && ln -s python3 /usr/bin/python

# Open MPI: one container is one node, and it may see fewer cores than ranks are asked for.
ENV HOME=/home/hmr \
    LANG=C.UTF-8 \
    MPLBACKEND=Agg \
    PYVISTA_OFF_SCREEN=true \
    OMP_NUM_THREADS=1 \
    OMPI_MCA_pml=ob1 \
    OMPI_MCA_btl=self,sm \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    PRTE_MCA_hwloc_default_binding_policy=none

# A change of the source rebuilds only from here. Without an index, pip fails unless Debian's
# packages meet the requirements.
WORKDIR /app
COPY . .
RUN chmod -R a+rX . \
    && pip install --break-system-packages --root-user-action=ignore --no-cache-dir \
        --no-index --no-build-isolation --editable .

USER hmr
# xvfb-run waits for a signal that it would not get as process 1.
ENTRYPOINT ["tini", "-s", "-g", "--", "xvfb-run", "-a"]
CMD ["python3", "demos/case1.py"]
