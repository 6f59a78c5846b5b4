# The package that make deb wrote, on the machine that runs Ansible.
softwired_package: softwired.deb
# Whether to install the packages that it recommends, which are the drivers of NICs.
softwired_recommends: true
# A template of the config, on the same machine.
softwired_config: softwired.toml.j2
# Whether a new config restarts the relay too. Otherwise it is reloaded, which refuses a key that needs a restart.
softwired_restart_for_config: false
# Whether a new config may cut off or renumber subscribers, and the last healthy relay of a cluster be drained.
softwired_force: false
# How long the routers may take to move traffic off a relay that is drained.
softwired_drain_seconds: 10
# How long a relay may take to become healthy.
softwired_start_seconds: 120
