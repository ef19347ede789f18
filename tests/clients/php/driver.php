<?php
// Drives php-memcached and its session handler; main.rs describes the arguments.

[, $mode, $host, $port, $live, $dead] = $argv;
[$live, $dead] = [explode(',', $live), array_filter(explode(',', $dead))];

function check(bool $passed, string $what): void
{
    if (!$passed) {
        fwrite(STDERR, "failed: $what\n");
        exit(1);
    }
}

function cache(string $host, int $port, array $live, array $dead): void
{
    $client = new Memcached();
    $client->addServer($host, $port);
    for ($round = 0; $round < 10; $round++) {
        foreach ($dead as $key) {
            check($client->get($key) === false && !$client->set($key, 1) && !$client->increment($key), 'dead key');
            $client->delete($key);
        }
        foreach ($live as $key) {
            check($client->set($key, $round), 'set: ' . $client->getResultMessage());
            check($client->increment($key) === $round + 1, 'increment');
            check($client->cas($client->get($key, null, Memcached::GET_EXTENDED)['cas'], $key, [$round]), 'cas');
        }
        check($client->getMulti([...$dead, ...$live]) === array_fill_keys($live, [$round]), 'getMulti');
    }
}

// A session needs the owners of its data and of its lock, so with a dead member about four in nine work.
function sessions(string $host, int $port, bool $healthy): void
{
    ini_set('session.save_handler', 'memcached');
    ini_set('session.save_path', "$host:$port");
    $visit = function (string $id): ?int {
        session_id($id);
        if (!@session_start()) {
            return null;
        }
        $visits = $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
        @session_write_close();
        return $visits;
    };
    $run = bin2hex(random_bytes(4));
    $counts = array_map(fn($id) => $visit("$run-$id") === 1 && $visit("$run-$id") === 2, range(1, 40));
    check(array_sum($counts) >= ($healthy ? 40 : 5), array_sum($counts) . ' of 40 sessions were kept');
}

$mode === 'cache' ? cache($host, (int) $port, $live, $dead) : sessions($host, (int) $port, !$dead);
echo "ok\n";
