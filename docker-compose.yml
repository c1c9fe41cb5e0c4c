# Golinski's speed reducer: a coordinator, and a container for each of its three disciplines.
# `docker compose up` ends by itself, and leaves result.json in the volume coordinator-run.
name: coopt

x-coopt: &coopt
  build: .
  user: "1000:1000"
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-with-keys: &with-keys
  <<: *coopt
  depends_on:
    keys:
      condition: service_completed_successfully

services:
  # Makes each pair once, in its owner's volume, and hands the public halves round.
  keys:
    <<: *coopt
    network_mode: none
    entrypoint: [sh, -ec]
    command:
      - |
        for name in coordinator gears shaft1 shaft2; do
          test -e keys/$$name/$$name.key_secret || coopt keygen $$name --keys keys/$$name
        done
        for name in gears shaft1 shaft2; do
          cp keys/$$name/$$name.key keys/coordinator/
          cp keys/coordinator/coordinator.key keys/$$name/
        done
    volumes:
      - coordinator-keys:/home/coopt/keys/coordinator
      - gears-keys:/home/coopt/keys/gears
      - shaft1-keys:/home/coopt/keys/shaft1
      - shaft2-keys:/home/coopt/keys/shaft2

  coordinator:
    <<: *with-keys
    command: >-
      coordinator --bind tcp://${COOPT_BIND:-0.0.0.0}:${COOPT_PORT:-5555}
      --expect gears,shaft1,shaft2 --keys keys/coordinator --run-dir run --wait 300
    volumes:
      - coordinator-keys:/home/coopt/keys/coordinator:ro
      - coordinator-run:/home/coopt/run

  gears:
    <<: *with-keys
    command: >-
      worker speed-reducer --discipline gears --keys keys/gears --run-dir run --wait 300
      --connect tcp://${COOPT_HOST:-coordinator}:${COOPT_PORT:-5555}
    volumes:
      - gears-keys:/home/coopt/keys/gears:ro
      - gears-run:/home/coopt/run

  shaft1:
    <<: *with-keys
    command: >-
      worker speed-reducer --discipline shaft1 --keys keys/shaft1 --run-dir run --wait 300
      --connect tcp://${COOPT_HOST:-coordinator}:${COOPT_PORT:-5555}
    volumes:
      - shaft1-keys:/home/coopt/keys/shaft1:ro
      - shaft1-run:/home/coopt/run

  shaft2:
    <<: *with-keys
    command: >-
      worker speed-reducer --discipline shaft2 --keys keys/shaft2 --run-dir run --wait 300
      --connect tcp://${COOPT_HOST:-coordinator}:${COOPT_PORT:-5555}
    volumes:
      - shaft2-keys:/home/coopt/keys/shaft2:ro
      - shaft2-run:/home/coopt/run

volumes:
  coordinator-keys:
  coordinator-run:
  gears-keys:
  gears-run:
  shaft1-keys:
  shaft1-run:
  shaft2-keys:
  shaft2-run:
