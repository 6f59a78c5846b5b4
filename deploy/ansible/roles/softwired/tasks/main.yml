- name: Copy the package
  ansible.builtin.copy:
    src: "{{ softwired_package }}"
    dest: /var/cache/apt/softwired.deb
    mode: "0644"

- name: Install the package, which does not restart the relay
  ansible.builtin.apt:
    deb: /var/cache/apt/softwired.deb
    install_recommends: "{{ softwired_recommends }}"
  register: softwired_unpacked

- name: Write the config beside the one in use
  ansible.builtin.template:
    src: "{{ softwired_config }}"
    dest: /etc/softwired/next.toml
    mode: "0644"
  changed_when: false

- name: Check the config
  ansible.builtin.command: softwired check /etc/softwired/next.toml
  changed_when: false

- name: Put the config in place
  ansible.builtin.copy:
    src: /etc/softwired/next.toml
    dest: /etc/softwired/softwired.toml
    remote_src: true
    mode: "0644"
  register: softwired_written

- name: Ask which version is installed
  ansible.builtin.command: softwired version
  register: softwired_installed
  changed_when: false

- name: Ask the running relay
  ansible.builtin.command: softwired status --json --config /etc/softwired/softwired.toml
  register: softwired_status
  changed_when: false
  failed_when: false

- name: Read its answer
  ansible.builtin.set_fact:
    softwired_running: "{{ softwired_status.stdout | default('{}', true) | from_json }}"

# The running relay's version counts too, so a run that was cut short is finished by the next.
- name: Restart the relay, or start it
  ansible.builtin.include_tasks: restart.yml
  when: >-
    ('softwired ' ~ softwired_running.version | default('none') ~ ',') not in softwired_installed.stdout
    or softwired_unpacked.changed
    or (softwired_written.changed and softwired_restart_for_config)

- name: Reload the config
  ansible.builtin.command: >-
    softwired reload --json --force={{ softwired_force | bool | lower }} --config /etc/softwired/softwired.toml
  register: softwired_reloaded
  changed_when: softwired_reloaded.rc == 0 and (softwired_reloaded.stdout | from_json).changes | length > 0

- name: Wait until the relay is healthy
  ansible.builtin.command: softwired status --json --config /etc/softwired/softwired.toml
  register: softwired_status
  until: (softwired_status.stdout | default('{}', true) | from_json).healthy | default(false)
  retries: "{{ softwired_start_seconds }}"
  delay: 1
  changed_when: false
  failed_when: not (softwired_status.stdout | default('{}', true) | from_json).healthy | default(false)

- name: End the drain that this role began
  ansible.builtin.shell:
    cmd: softwired drain --undo --config /etc/softwired/softwired.toml && rm /etc/softwired/drained-by-ansible
    removes: /etc/softwired/drained-by-ansible
