// Stores the keys on standard input through a client that has several servers; placements.rs runs it.
import java.nio.charset.StandardCharsets;
import java.util.List;
import net.spy.memcached.AddrUtil;
import net.spy.memcached.DefaultConnectionFactory;
import net.spy.memcached.KetamaConnectionFactory;
import net.spy.memcached.MemcachedClient;

public class Fill {
    public static void main(String[] arguments) throws Exception {
        var factory = arguments[0].equals("ketama") ? new KetamaConnectionFactory() : new DefaultConnectionFactory();
        var servers = AddrUtil.getAddresses(List.of(arguments).subList(1, arguments.length));
        var client = new MemcachedClient(factory, servers);
        // Until a server is connected, the client gives its keys to another.
        while (client.getAvailableServers().size() < servers.size()) {
            Thread.sleep(10);
        }
        for (String key : new String(System.in.readAllBytes(), StandardCharsets.UTF_8).split("\n")) {
            client.set(key, 0, "v").get();
        }
        client.shutdown();
    }
}
