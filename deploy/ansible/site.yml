# Installs or upgrades the relays one at a time, and stops at the first that fails. See docs/automation.md.
- name: Install or upgrade softwired
  hosts: relays
  become: true
  gather_facts: false
  serial: 1
  any_errors_fatal: true
  roles: [softwired]
