# A relay that somebody else has drained stays so.
- name: Drain the relay
  ansible.builtin.shell:
    cmd: |
      touch /etc/softwired/drained-by-ansible
      softwired drain --hold --force={{ softwired_force | bool | lower }} --config /etc/softwired/softwired.toml ||
        { rm /etc/softwired/drained-by-ansible; exit 1; }
  when: softwired_running.version is defined and not softwired_running.draining
  changed_when: true

- name: Wait for the traffic to move
  ansible.builtin.wait_for:
    timeout: "{{ softwired_drain_seconds }}"
  when: softwired_running.version is defined

- name: Have systemd run the new version
  ansible.builtin.shell:
    cmd: systemctl enable softwired && systemctl restart softwired
  changed_when: true
