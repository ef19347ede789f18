<?php
// Stores the keys on standard input through a client that has several servers; placements.rs runs it.
$kind = $argv[1];
$servers = array_slice($argv, 2);
$keys = preg_split('/\n/', stream_get_contents(STDIN), -1, PREG_SPLIT_NO_EMPTY);

if ($kind === 'sessions') {
    ini_set('session.save_handler', 'memcached');
    ini_set('session.save_path', implode(',', $servers));
    ini_set('session.use_cookies', '0');
    foreach ($keys as $key) {
        session_id(md5($key));
        session_start();
        $_SESSION['key'] = $key;
        session_write_close();
    }
    exit;
}

$client = new Memcached();
// The text protocol of this client refuses keys that are not ASCII.
$client->setOption(Memcached::OPT_BINARY_PROTOCOL, true);
$client->setOption(Memcached::OPT_TCP_NODELAY, true);
if ($kind === 'consistent') {
    $client->setOption(Memcached::OPT_DISTRIBUTION, Memcached::DISTRIBUTION_CONSISTENT);
} elseif ($kind === 'libketama') {
    $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
}
foreach ($servers as $server) {
    [$host, $port] = explode(':', $server);
    $client->addServer($host, (int) $port);
}
foreach ($keys as $key) {
    $client->set($key, 'v');
}
