<?xml version="1.0" encoding="UTF-8"?>
<br-instances xmlns="urn:ietf:params:xml:ns:yang:ietf-softwire-br">
  <algorithm>
    <algo-instance>
      <name>east</name>
      <br-ipv6-addr>2001:db8:ffff::1</br-ipv6-addr>
      <ea-len>16</ea-len>
      <rule-ipv6-prefix>2001:db8::/40</rule-ipv6-prefix>
      <rule-ipv4-prefix>192.0.2.0/24</rule-ipv4-prefix>
      <forwarding>true</forwarding>
      <port-set><psid-offset>6</psid-offset><psid-len>8</psid-len><psid>0</psid></port-set>
    </algo-instance>
  </algorithm>
</br-instances>
