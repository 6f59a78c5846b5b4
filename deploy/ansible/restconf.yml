# Makes a domain's bindings those that are listed here, by RESTCONF. See docs/automation.md.
# Ansible's RESTCONF modules cannot show a client certificate, so they talk to a local socat that does.
- name: Provision subscribers
  hosts: all
  gather_facts: false
  connection: ansible.netcommon.httpapi
  vars:
    ansible_network_os: ansible.netcommon.restconf
    ansible_host: 127.0.0.1
    ansible_httpapi_port: 8080
    instance: /data/ietf-softwire-br:br-instances/binding/bind-instance=residential
    table:
      ietf-softwire-br:binding-table:
        binding-entry:
          - binding-ipv6info: 2001:db8:12:3400::1
            binding-ipv4-addr: 192.0.2.18
            port-set: {psid-offset: 0, psid-len: 6, psid: 1}
            br-ipv6-addr: 2001:db8:ffff::1
  tasks:
    - name: Replace the binding table
      ansible.netcommon.restconf_config:
        path: "{{ instance }}/binding-table"
        method: put
        content: "{{ table | to_json }}"

    - name: Read the counters
      ansible.netcommon.restconf_get:
        path: "{{ instance }}/traffic-stat"
      register: stats

    - name: Show how many there are
      ansible.builtin.debug:
        msg: "{{ stats.response['ietf-softwire-br:traffic-stat']['active-softwire-num'] }} softwires"
