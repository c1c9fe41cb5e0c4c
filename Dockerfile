FROM python:3.11-slim

COPY . /source
RUN pip install --no-cache-dir /source && rm -rf /source

# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 1000 --create-home coopt
USER coopt
WORKDIR /home/coopt
RUN mkdir -p run keys/coordinator keys/gears keys/shaft1 keys/shaft2

ENTRYPOINT ["coopt"]
CMD ["--help"]
