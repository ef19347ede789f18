// Runs a documentation example against a real memcached. The examples include this file as one expression.
|example: fn(&str) -> std::pin::Pin<Box<dyn Future<Output = Result<(), memring::Error>> + '_>>| {
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut memcached = std::process::Command::new("memcached").args(["-u", "nobody", "-l", &address]).spawn().unwrap();
    (0..500).find(|_| {
        std::thread::sleep(std::time::Duration::from_millis(10));
        std::net::TcpStream::connect(&address).is_ok()
    });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(example(&address))));
    memcached.kill().unwrap();
    result.unwrap().unwrap();
}
