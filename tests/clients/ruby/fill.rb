# Stores the keys on standard input through a client that has several servers; placements.rs runs it.
require 'dalli'

kind, *servers = ARGV
servers = servers.zip([2, 1, 3]).map { |pair| pair.join(':') } if kind == 'weights'
client = Dalli::Client.new(servers, namespace: 'shop')
$stdin.read.force_encoding('UTF-8').split.each { |key| client.set(key, 'v', 0, raw: true) }
